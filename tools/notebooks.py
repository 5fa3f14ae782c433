"""Run the notebooks, and store their outputs."""

import nbclient
import nbformat

from tools.environments import ROOT

_WIDGET = "application/vnd.jupyter.widget-view+json"


def main() -> None:
    for file in sorted((ROOT / "notebooks").glob("*.ipynb")):
        notebook = nbformat.read(file, as_version=4)
        nbclient.execute(notebook, cwd=str(file.parent), record_timing=False)
        # A progress bar means nothing once its run is over.
        notebook.metadata.pop("widgets", None)
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.metadata.pop("execution", None)
                cell.outputs = [x for x in cell.outputs if _WIDGET not in x.get("data", {})]
        nbformat.write(notebook, file)


if __name__ == "__main__":
    main()

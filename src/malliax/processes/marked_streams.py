"""Which part of a process's law of marks belongs to which kinds of event."""

from typing import NamedTuple

from malliax.coordinates import MARKS
from malliax.processes.base import Process
from malliax.processes.streams import Streams


class MarkedStream(NamedTuple):
    """The kinds of event, from `first_kind` up to `end_kind`, that share a law of marks."""

    first_kind: int
    end_kind: int
    #: The numbers of the components that lead to that law through the process's `Joint` laws.
    place: tuple[int, ...]


def marked_streams(process: Process, first_kind: int = 0) -> list[MarkedStream]:
    """Return the streams that have a law of marks. Any other process is one stream."""
    if not isinstance(process, Streams):
        whole = MarkedStream(first_kind, first_kind + process.kind_count, ())
        return [whole] if MARKS in process.laws else []
    marked = []
    for stream in process.streams.values():
        if found := marked_streams(stream, first_kind):
            marked.append(found)
        first_kind += stream.kind_count
    if len(marked) == 1:
        return marked[0]
    return [x._replace(place=(k, *x.place)) for k, found in enumerate(marked) for x in found]

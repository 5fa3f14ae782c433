"""Reading a traced program: its data flow, its branches and its bounds."""

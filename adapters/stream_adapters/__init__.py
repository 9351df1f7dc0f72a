"""Everything that touches the world. Internal: the command and its outputs are the interface."""

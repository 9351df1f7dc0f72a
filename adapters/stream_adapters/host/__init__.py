"""What depends on the machine: safe text, time zones, pipes and compiling."""

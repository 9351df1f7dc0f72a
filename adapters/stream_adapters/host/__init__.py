"""What depends on the machine: safe text, names, zones, files, the console, signals, compiling.

Whatever differs on Windows or macOS is here, and is tested only by simulating them.
"""

"""The engine over recordings at full speed: `job` does one, and `batch` shares out many."""

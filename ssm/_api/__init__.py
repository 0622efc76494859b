"""The classes and functions that users call. Each checks its arguments, delegates and labels the result."""

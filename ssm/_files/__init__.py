"""Files: tables that users bring, and fits and filters that they keep."""

"""Input checks, limits, compilation and parallel work, shared by every layer."""

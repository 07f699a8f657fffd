"""The paper: its published model, its experiments and the report."""

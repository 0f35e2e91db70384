"""What a study keeps on disk: its runs, its defaults and its measured plants."""

"""What a run leaves behind: the result folder, its scores and its report."""

"""Front ends: from what sensors give to what the filter fuses."""

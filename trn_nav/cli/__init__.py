"""The `trn-nav` command. Its modules import what is heavy only when their command runs."""

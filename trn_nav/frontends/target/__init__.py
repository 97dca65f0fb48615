"""Following a target whose model is known, as in a rendezvous."""

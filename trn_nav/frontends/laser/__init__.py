"""The 2D laser: decoding, levelling and scan matching."""

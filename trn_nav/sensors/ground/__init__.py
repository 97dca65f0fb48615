"""The ground under a range, which the beams and the altimeter share."""

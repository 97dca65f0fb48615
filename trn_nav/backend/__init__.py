"""The pose graph: keyframe edges, loops and absolute fixes in, `map -> odom` out."""

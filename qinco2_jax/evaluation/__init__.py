"""Scores, brute force and Faiss's quantizers: what judges a codec, and needs no index."""

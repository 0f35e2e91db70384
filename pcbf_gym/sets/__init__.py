"""Polytopes, ellipsoids, finite sets, error sets and linear programmes."""

"""Whether one `Definition` lies within another. Nothing here comes from `geometry`."""

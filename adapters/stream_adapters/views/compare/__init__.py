"""Group statistics over stored results.

Overlapping windows of one person are not independent, so each recording counts once, by its mean.
`cohort` gathers those means, `statistics` tests them, `text` and `files` write them out.
"""

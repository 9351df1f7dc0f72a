"""Group statistics over stored results.

Overlapping windows of one person are not independent, so each recording counts once, by its mean,
and each of its conditions once, by its row. `cohort` gathers those values, `design` decides what
is set against what, `contrast` does that with the tests of `statistics`, and `text` and `files`
write it all out.
"""

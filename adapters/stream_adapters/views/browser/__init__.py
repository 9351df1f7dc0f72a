"""The browser view: a page that shows any stretch of a recording, and the server behind it.

The page asks for the stretch on its screen and gets a few points for each pixel, so a day costs
it no more than a minute does. `stored` answers for the results and `waves` for the signals, both
by way of `traces`. `marks` keeps what the user marks, and `server` lets only that user in.
"""

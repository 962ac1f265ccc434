"""The web explorer: linked views whose numbers the browser computes from the network.

A model passes through scales (how each dimension is read), views (what is drawn) and bundle (all that the page needs).
`static/` is the page, which app serves with its API, and which export writes out with one bundle.
"""

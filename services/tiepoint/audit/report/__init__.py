"""An audit for people: as a page to send, and as a spreadsheet.

It judges nothing. It may import `findings`, `evidence` and the result of `examine`, and never the store.
"""

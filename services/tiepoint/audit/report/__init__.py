"""An audit for people: as a page to send, and as a spreadsheet."""

"""The station as an IEC 61850 server.

    server.py         the server: reports, controls and curves
    goose.py          GOOSE to and from the local controller
    commands.py       checks and hands in what either of them received
    subscription.py   which commands a changed GOOSE data set means
    scl.py            the data model and its SCL file
    templates.py      the common data classes

Only `server` and `goose` import open61850, which is an optional extra. The package may import the protocol-neutral
modules of the gateway, but not `iec60870` or `service`.
"""

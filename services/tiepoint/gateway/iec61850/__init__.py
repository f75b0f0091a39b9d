"""The station as an IEC 61850 server.

    server.py           the I/O of MMS: sockets, the timer, and the process image
    goose.py            GOOSE to and from the local controller
    commands.py         checks and hands in what either of them received
    subscription.py     which commands a changed GOOSE data set means
    session.py          one client's connection, as a state machine
    ied.py              what all clients share, and what a write to it means
    orders.py           the writes that command the plant
    report_block.py     a report control block; report_buffer.py has its entries, and report_format.py encodes one
    data_sets.py        the data sets, those that clients make included
    directory.py        the model as MMS variables
    scl.py              the model as an SCL file
    model.py            the data model of a point list
    templates.py        the common data classes, and the mandatory data objects
    mms/                MMS and the layers below it

Only the first three do I/O. Only `goose` imports open61850, which is an optional extra. The package may import the
protocol-neutral modules of the gateway, but not `iec60870` or `service`.
"""

"""The station as a controlled station of IEC 60870-5-104 or 101. The two differ only in their link layer.

    connection.py         joins a socket or serial port to a protocol stack. It alone does I/O
    protocol_stack.py     a link with a session on top: bytes in, bytes and news out
    frame_text.py         frames in words, for the monitor
    interoperability.py   the standard's checklist of what a station supports

    session.py            the application layer of both: what each request means, and what is sent next
    commands.py           a command's age, and select before operate
    reports.py            readings packed into ASDUs
    counters.py           integrated totals, frozen and read
    asdu.py               ASDU types and their bytes, in the agreed field sizes
    time_tags.py          CP56Time2a

    apci.py               the 104 link: STARTDT and STOPDT, sequence numbers, k and w, t1 to t3
    unbalanced.py         the 101 link on which the master polls
    balanced.py           the 101 link on which both sides send
    ft12.py               the frames of both 101 links
    link.py               what a link layer offers

`Session.is_urgent` says what is class 1 data in 101, and the gateway's `service.py` opens the serial port. The link's
settings are fields of `tiepoint_proto.station.Operator`, and its test masters are in `tiepoint.masters`. In
tests/gateway/iec60870/, test_against_a_model.py runs the whole stack through generated traffic.

It may import the protocol-neutral modules of the gateway, but not `iec61850` or `service`.
"""

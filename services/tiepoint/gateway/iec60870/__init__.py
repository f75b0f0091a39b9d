"""The station as a controlled station of IEC 60870-5-104 or 101. The two differ only in their link layer.

    connection.py   joins a socket or serial port to a link and a session. It alone does I/O
    frame_text.py   frames in words, for the monitor
    session.py      the application layer of both: interrogation, commands, clock synchronisation, what is sent next
    ft12.py         the 101 link: FT 1.2 frames, the link address, polling by class, repeated frames
    apci.py         the 104 link: STARTDT and STOPDT, sequence numbers, k and w, t1 to t3
    asdu.py         ASDU types and their bytes, for both
    time_tags.py    CP56Time2a

A change to the 101 link goes into `ft12.py`, and its test into tests/gateway/iec60870/test_ft12.py. These things
about that link are decided elsewhere: `Session.is_urgent` says what is class 1 data, `asdu.py` fixes the sizes of the
cause and the addresses at those of 104, `connection.py` drops a malformed ASDU, and the gateway's `service.py` opens
the serial port. The link's settings are fields of `tiepoint_proto.station.Operator`, and its test master is
`tiepoint.masters.iec101`.

It may import the protocol-neutral modules of the gateway, but not `iec61850` or `service`.
"""

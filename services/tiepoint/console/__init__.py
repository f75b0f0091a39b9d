"""What people and third parties use: the web page, the HTTP interface, alarms, and Modbus for traders.

    service.py         starts the web server, and the work for each station that this replica holds
    app.py             the web application; `page/` has the files that it serves
    api/               the routes under /api/v1
    centre.py          at a site: what its centre may ask of it
    holders.py         gets a station's state from the replica that holds it
    sites.py           at a centre: what its sites last said of their stations
    event_streams.py   bounds and feeds the open streams of events
    routing.py         takes a request to the replica that holds its station
    held_station.py    carries it out there, and keeps the schedule and the alarms
    alarms/            what is an alarm, and the webhook
    traders/           the Modbus server for third parties
    access_record.py   copies sign-ins into the stations' logs
    fleet_status.py    the same picture of the fleet, for a terminal
    views.py           a station's state as it is shown
    grants.py          roles and rights
    rates.py           rate limits

Imports run down this list. The console hands commands in, but decides no limit: that is the arbiter's work. It may
import `tiepoint.runtime` and `tiepoint_proto`, and asks other services only over the bus.
"""

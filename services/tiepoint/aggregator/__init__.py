"""Plans and dispatches market services across stations. To each station it is one more third party.

Imports run one way: `service`, `backtest`, `planning`, `forecasting` and `dispatch`, `portfolio` and `series`.
`state` is what the service stores, and `input_files` gathers a planning run's files. How a station delivers a service
is not here, but in `tiepoint.devices.control`.

It may import `tiepoint.runtime` and `tiepoint_proto`. Only the backtest's ideal plants import another service.
"""

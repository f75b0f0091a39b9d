"""Reads what people write: TOML files, spreadsheets, profiles, point lists and device models.

Any usual encoding and spelling is taken, and a mistake is a `BadInputError` in the writer's terms. What the settings
are is not defined here. This may import the contract (`station`, `profile` and so on), which never imports it.
"""

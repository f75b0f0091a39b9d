"""The contract between Tiepoint's services: vocabulary, events, subjects, profiles and the station file."""

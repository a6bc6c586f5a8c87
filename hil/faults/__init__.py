"""Things that go wrong, made to happen: killed servers, power cuts and a bad link."""

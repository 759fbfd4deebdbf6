from quantinfer.workers.recent import Recent


def test_the_values_used_least_recently_make_room():
    dropped = []
    recent = Recent(10, dropped.append)
    for name in "abc":
        recent.put(name, name.upper(), 3)
    assert recent.get("a") == "A"
    recent.put("d", "D", 3)
    assert dropped == ["B"]
    recent.put("huge", "HUGE", 99)
    assert (dropped, recent.get("huge")) == (["B", "C", "A", "D"], "HUGE")
    recent.drop_unused(3600)
    assert len(recent) == 1
    recent.drop_unused(-1)
    assert len(recent) == 0

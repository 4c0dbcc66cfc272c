def test_an_outage_is_announced_once_and_our_own_downtime_is_not(world):
    world.sync()
    world.clock.shift(3600)
    world.run("mirror.watch")
    world.sync()
    assert world.events("feed.stale") == []

    for _ in range(6):  # nothing else runs
        world.clock.shift(120)
        world.run("mirror.watch")

    assert len(world.events("feed.stale")) == 1

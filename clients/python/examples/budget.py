import tallyline

with tallyline.Client() as quotas:  # the player at TALLYLINE_PLAYER, or else at 127.0.0.1:7401
    try:
        quotas.acquire("api:alice")
        with quotas.reserve(["user:alice", "team:search"], 4096) as hold:
            used = 1520  # Do the work here. An exception releases the hold.
            hold.settle(used)
        print("served")
    except tallyline.ExhaustedError as error:
        print(f"429: no room in {error.refused_by}")
    except tallyline.UnavailableError as error:
        print(f"503: {error}")

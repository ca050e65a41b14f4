from hoqst_hpc.store.definition import attributes, differences, effort


def workflow(count=100, h=1, **tables):
    return {
        "parameters": {"h": h},
        "system": {"hamiltonian": "h*X0"},
        "solver": {"trajectories": count},
        **tables,
    }


def fingerprint(definition, swept=()):
    return attributes(definition, swept, 1)["fingerprint"]


def test_the_count_of_trajectories_may_change_but_not_go():
    assert differences(workflow(100), workflow(200), []) == []
    assert effort(workflow(200)) == [200, None]
    assert differences(workflow(100), workflow(None), []) == [
        "solver.trajectories was 100 and is now not set"
    ]


def test_the_fingerprint_follows_the_numbers_only():
    usual = fingerprint(workflow())
    assert fingerprint(workflow(h=1.0, analysis={"G": {}}, sweep={"x": [1]})) == usual
    assert fingerprint(workflow(h=2), ["h"]) == fingerprint(workflow(h=3), ["h"])
    for other in workflow(h=2), workflow(count=101), workflow(files={"a.csv": "1f"}):
        assert fingerprint(other) != usual


def test_differences_name_the_innermost_key():
    old, new = (workflow(noise=[{"bath": {"eta": eta}}]) for eta in (0.1, 0.2))
    assert differences(old, new, []) == ["noise[0].bath.eta was 0.1 and is now 0.2"]

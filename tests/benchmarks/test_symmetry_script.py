import symmetry

SMALL = {
    "strip": lambda: symmetry.strip(4, 2),
    "clusters": lambda: symmetry.clusters(5, 2),
    "spread": lambda: symmetry.spread(3),
    "machines": lambda: symmetry.machines(5, 2),
}


def test_small_models_have_the_same_optimum_either_way(monkeypatch, capsys):
    monkeypatch.setattr(symmetry, "MODELS", SMALL)
    assert symmetry.main(300) == 0
    assert capsys.readouterr().out.count(" s |") == 2 * len(SMALL)


def test_a_bound_above_the_other_solves_point_is_noticed(monkeypatch):
    answers = iter([(2.0, 2.0, ""), (1.0, 1.0, "")])
    monkeypatch.setattr(symmetry, "MODELS", {"strip": SMALL["strip"]})
    monkeypatch.setattr(symmetry, "solved", lambda *_: next(answers))
    assert symmetry.main(300) == 1

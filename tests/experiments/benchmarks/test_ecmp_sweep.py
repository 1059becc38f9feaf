from experiments.benchmarks import ecmp_sweep


def test_quick_mode_agrees_with_the_script_and_prints_a_table(capsys):
    ecmp_sweep.main(["--quick"])
    assert "`topozoo/Abilene` | 11 | 14 |" in capsys.readouterr().out

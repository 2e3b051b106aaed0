"""Each front end words options, commands and keys its own way, and leaves the user's text alone."""

import ast
import copy
import pickle
import re
import string
import time
from pathlib import Path

import pytest
from scipy import stats

import mlmf_hpc as mlmf
from mlmf_hpc.errors import message_of
from mlmf_hpc.messages import Command, Message, Option

PACKAGE = Path(mlmf.__file__).parent
OPTION_OR_COMMAND = re.compile(r"(?<![\w{-])--[a-z]|`mlmf ")
AMBIGUOUS_DATES = "date,--foo\n01/02/2001,1.5\n02/03/2001,2.5\n03/04/2001,3.5\n"


def campaign(**keys):
    usual = {"inputs": {"x": stats.norm()}, "models": [lambda x: x], "outputs": "y", "samples": 64}
    return mlmf.Campaign(**usual | keys)


def refusal(function, *arguments, **keywords):
    with pytest.raises(mlmf.InputError) as caught:
        function(*arguments, **keywords)
    return caught.value


def calls_of(name):
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == name:
                yield path.relative_to(PACKAGE), node


def test_values_are_never_read_as_mentions():
    message = "a: " + Message("{name!r} needs {--decimal comma} or `{mlmf data}`", name="{--foo}") + "."
    assert message == "a: '{--foo}' needs --decimal comma or `mlmf data`."
    assert message.options == [Option("decimal", "comma")]
    assert message.commands == [Command("data")]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda error: pickle.loads(pickle.dumps(error))])
def test_a_copy_of_an_error_keeps_its_text_and_its_mentions(duplicate):
    error = duplicate(mlmf.InputError(Message("{name}: give {--sheet}", name="{a}")))
    assert str(error) == "{a}: give --sheet"
    assert message_of(error).options == [Option("sheet")]
    assert str(duplicate(mlmf.InputError("plain {text} --foo"))) == "plain {text} --foo"


def test_python_notes_our_options_once_and_not_a_column_named_like_one(tmp_path):
    path = tmp_path / "--bar.csv"
    path.write_text(AMBIGUOUS_DATES)
    error = refusal(mlmf.read_record, path, ignore=["--baz"])
    assert str(error).startswith(f"{path}: --ignore: there is no column --baz; ")
    assert str(error).split("\n")[1:] == ["In Python: --ignore is ignore=."]
    assert str(pickle.loads(pickle.dumps(error))) == str(error)
    assert "In Python" not in str(refusal(mlmf.read_record, tmp_path / "--absent.csv"))


def test_python_notes_commands(tmp_path):
    error = refusal(lambda: mlmf.open(tmp_path).result())
    assert str(error).endswith("\nIn Python: `mlmf run` is mlmf.run(campaign, directory).")


def test_keywords_have_their_own_terms_and_values_are_quoted_as_given():
    error = refusal(campaign, relative="x = true, must be a table")
    assert str(error) == "campaign: target.relative must be True or False, not 'x = true, must be a table'"
    assert "add field=True," in str(refusal(campaign, outputs=[{"name": "y", "lower": 0.1}]))


def test_a_catalogue_words_options_as_its_keys_and_not_the_name_of_its_file(tmp_path, caplog):
    path = tmp_path / "--sheet.csv"
    path.write_text("x,--names\n1,007\n2,008\n")
    error = refusal(campaign, inputs={}, catalogue={"file": path, "ignore": ["--where"]})
    assert str(error).startswith(f"{path}: catalogue.ignore: there is no column --where; ")
    refusal(campaign, inputs={}, catalogue={"file": path, "rate": "absent"})
    assert "--names: 007 is read as a number; if it is a code, list the column in catalogue.text" in caplog.text


def test_the_second_file_has_its_own_options_and_keeps_its_names(project):
    project.write("first.csv", "date,level\n2001-01-01,1.5\n2001-01-02,2.5\n2001-01-03,3.5\n")
    project.write("second.csv", AMBIGUOUS_DATES)
    words = ["storms", "first.csv", "--columns", "level,2", "--peaks", "2", "--second", "second.csv"]
    stderr = project.mlmf(*words, "--second-ignore=--bar", code=2).stderr
    assert "second.csv: --second-ignore: there is no column --bar; " in stderr
    assert "--foo" in stderr
    assert "In Python" not in stderr


def test_check_tells_a_timeout_from_a_failure_that_speaks_of_one():
    def slow(x, level):
        time.sleep(30 * level)
        return x

    def failing(x, level):
        if level:
            raise OSError("the licence server timed out")
        return x

    def warnings_of(function):
        return mlmf.check(campaign(models=[{"python": function, "timeout": 0.3}], levels=[0, 1])).warnings

    assert not warnings_of(slow)
    assert any("the licence server timed out" in warning for warning in warnings_of(failing))


def test_every_template_is_a_literal_that_names_its_values():
    for path, call in calls_of("Message"):
        [template] = call.args
        assert isinstance(template, ast.Constant), (path, call.lineno)
        assert not OPTION_OR_COMMAND.search(template.value), (path, call.lineno)
        fields = {field for _, field, _, _ in string.Formatter().parse(template.value) if field}
        names = {field for field in fields if not field.startswith(("--", "mlmf "))}
        assert names == {keyword.arg for keyword in call.keywords}, (path, call.lineno)


def test_no_error_that_can_reach_python_names_an_option_in_plain_text():
    for path, call in calls_of("InputError"):
        if path.parts[0] != "cli":
            assert not OPTION_OR_COMMAND.search(ast.unparse(call)), (path, call.lineno)

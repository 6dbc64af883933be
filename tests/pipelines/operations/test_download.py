import random

import pytest

from pipelines.cli import main
from tests.servers import http_server

CONTENT = random.Random(0).randbytes(300_000)


def fetch(url, folder):
    return main(["download", "gowalla", "--url", url, "--into", str(folder)])


@pytest.mark.parametrize("can_resume", [True, False])
def test_a_broken_download_goes_on_and_is_whole(tmp_path, capsys, can_resume):
    asked = []

    def respond(request):
        asked.append(request.headers.get("Range"))
        if len(asked) == 1:
            return 200, {"Content-Length": len(CONTENT), "ETag": '"a"'}, CONTENT[:200_000]
        return (206, {}, CONTENT[int(asked[-1][6:-1]) :]) if can_resume else (200, {}, CONTENT)

    with http_server(respond) as url:
        assert fetch(url, tmp_path) == 1
        assert not list(tmp_path.glob("[!.]*"))
        assert fetch(url, tmp_path) == 0
    assert int(asked[1][6:-1]) > 100_000
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [CONTENT]
    assert "Leskovec" in capsys.readouterr().out


@pytest.mark.parametrize(
    "reply", [(404, {}, b""), (200, {"Content-Type": "text/html"}, b"<p>Moved")]
)
def test_what_is_not_the_dump_is_not_kept(tmp_path, capsys, reply):
    with http_server(lambda _: reply) as url:
        assert fetch(url, tmp_path) == 1
    assert "--url" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())

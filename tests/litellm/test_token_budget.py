"""examples/litellm on the real proxy, with a budget of 5,000 tokens."""

import asyncio
import runpy
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import openai
import pytest

from cluster import ROOT, Cluster, wait_for
from provider import PROMPT_TOKENS, Provider
from proxy import LOCAL_COPIES, MASTER_KEY, Proxy, chat_body

# The user that LiteLLM gives to its master key.
BUDGET = "user:default_user_id"
REAL = "gpt-4o-mini"


def wait_until_spent(cluster: Cluster, tokens: int) -> None:
    wait_for(lambda: cluster.totals(BUDGET), (tokens, 0))


def test_a_call_is_charged_what_it_used(cluster: Cluster, proxy: Proxy) -> None:
    answer = proxy.chat("mock", user="somebody-else").json()
    assert answer["choices"][0]["message"]["content"] == "Hello from the mock."
    wait_until_spent(cluster, answer["usage"]["total_tokens"])


def test_parallel_mock_calls_never_overspend(cluster: Cluster, proxy: Proxy) -> None:
    cluster.set("user:*", threshold=600)
    spent = 0
    with ThreadPoolExecutor(16) as threads:
        for _ in range(20):
            answers = list(threads.map(lambda _: proxy.chat("slow-mock", max_tokens=20), range(16)))
            assert {answer.status_code for answer in answers} <= {200, 429}
            used = sum(answer.json()["usage"]["total_tokens"] for answer in answers if answer.is_success)
            spent += used
            wait_until_spent(cluster, spent)
            if not used:
                break
    # What is left is less than one call reserves.
    assert 450 < spent <= 600
    refusal = proxy.chat("mock", max_tokens=20)
    assert (refusal.status_code, "too much is spent" in refusal.text) == (429, True)
    assert int(refusal.headers["retry-after"]) > 1


def test_parallel_calls_that_use_all_they_may_never_overspend(
    cluster: Cluster, proxy: Proxy, provider: Provider
) -> None:
    provider.may_finish.clear()
    # Callers choose this id, so the holds must not go by it.
    headers = {"x-litellm-call-id": "the-same-for-all"}
    with ThreadPoolExecutor(24) as threads:
        calls = [threads.submit(proxy.chat, REAL, headers, max_tokens=1000) for _ in range(24)]
        wait_for(lambda: (sum(call.done() for call in calls), len(provider.requests)), (20, 4))
        provider.may_finish.set()
    answers = [call.result() for call in calls]
    assert sorted(answer.status_code for answer in answers) == [200] * 4 + [429] * 20
    assert {answer.headers["retry-after"] for answer in answers if answer.is_error} == {"1"}
    wait_until_spent(cluster, 4 * (PROMPT_TOKENS + 1000))


@pytest.mark.parametrize("stream", [False, True])
def test_a_failed_call_frees_its_hold(cluster: Cluster, proxy: Proxy, stream: bool) -> None:
    for _ in range(2):
        assert proxy.chat("failing-mock", max_tokens=4000, stream=stream).status_code == 500
        assert cluster.totals(BUDGET) == (0, 0)


def test_a_hold_stands_through_a_retry(cluster: Cluster, proxy: Proxy, provider: Provider) -> None:
    provider.failures_to_come = 1
    provider.may_finish.clear()
    with ThreadPoolExecutor() as threads:
        call = threads.submit(proxy.chat, REAL, max_tokens=100)
        wait_for(lambda: len(provider.requests), 2)
        assert cluster.totals(BUDGET)[1] > 100
        provider.may_finish.set()
    assert call.result().status_code == 200
    wait_until_spent(cluster, PROMPT_TOKENS + 100)


@pytest.mark.parametrize(
    ("fields", "output"),
    [
        ({}, 1024),
        ({"max_tokens": None}, 1024),
        ({"n": 3}, 3072),
        ({"max_completion_tokens": 2000, "n": 2}, 4000),
        ({"max_tokens": 10, "max_completion_tokens": 3000}, 3000),
        ({"max_tokens": 700, "stream": True}, 700),
        ({"max_tokens": 700, "stream": True, "stream_options": {"include_usage": False}}, 700),
        ({"max_tokens": 700, "no-log": True}, 700),
        ({"max_tokens": 700, "additional_drop_params": None, "extra_body": None}, 700),
        ({"max_tokens": 700, "metadata": {"tallyline_hold": "mine"}}, 700),
        ({"max_tokens": 700, "litellm_metadata": {"note": "mine"}}, 700),
        ({"max_tokens": 700, "tools": [{"type": "function", "function": {"name": "add"}}]}, 700),
    ],
    ids=str,
)
def test_the_hold_covers_the_most_that_a_call_can_use(
    cluster: Cluster, proxy: Proxy, provider: Provider, fields: dict[str, Any], output: int
) -> None:
    provider.may_finish.clear()
    with ThreadPoolExecutor() as threads:
        call = threads.submit(proxy.chat, REAL, **fields)
        wait_for(lambda: len(provider.requests), 1)
        counted, held = cluster.totals(BUDGET)
        provider.may_finish.set()
    assert (call.result().status_code, counted) == (200, 0)
    assert held >= PROMPT_TOKENS + output
    wait_until_spent(cluster, PROMPT_TOKENS + output)


@pytest.mark.parametrize("ending", ["the caller leaves", "the provider fails"])
def test_a_stream_that_ends_early_is_charged_what_it_delivered(
    cluster: Cluster, proxy: Proxy, provider: Provider, ending: str
) -> None:
    provider.may_finish.clear()
    provider.breaks_streams = ending == "the provider fails"
    with proxy.http.stream("POST", "/v1/chat/completions", json=chat_body(REAL, stream=True)) as answer:
        lines = answer.iter_lines()
        assert "One" in next(lines)
        if provider.breaks_streams:
            provider.may_finish.set()
            assert "overloaded" in "".join(lines)
    wait_for(lambda: cluster.totals(BUDGET)[1], 0)
    assert 0 < cluster.totals(BUDGET)[0] < 30


def test_embeddings(cluster: Cluster, proxy: Proxy) -> None:
    answer = proxy.http.post("/v1/embeddings", json={"model": "embedding-mock", "input": ["one", "two"]})
    wait_until_spent(cluster, answer.json()["usage"]["prompt_tokens"])
    assert proxy.http.post("/v1/embeddings", json={"model": "embedding-mock", "input": "é" * 2500}).status_code == 429


def test_a_call_that_cannot_be_bounded_is_refused(proxy: Proxy, provider: Provider) -> None:
    image = {"type": "image_url", "image_url": {"url": "data:image/png;base64,AAAA"}}
    answers = [
        proxy.chat(REAL, max_tokens=-1),
        proxy.chat(REAL, max_completion_tokens="10"),
        proxy.chat(REAL, n=0),
        proxy.chat(REAL, tools=[{"type": "web_search"}]),
        proxy.chat(REAL, messages=[{"role": "user", "content": [image]}]),
        proxy.chat(REAL, messages=[{"role": "user", "content": image}]),
        proxy.http.post("/v1/embeddings", json={"model": "embedding-mock", "input": [image]}),
        proxy.chat(f"{REAL},mock"),
        proxy.http.post("/v1/responses", json={"model": REAL, "input": "Say hello."}),
        proxy.http.post("/v1/completions", json={"model": REAL, "prompt": "Say hello."}),
        proxy.http.post("/v1/messages", json=chat_body(REAL, max_tokens=10)),
    ]
    for answer in answers:
        assert answer.status_code == 400, answer.text
        assert "cannot bound" in answer.text or "must be a whole number" in answer.text
    assert provider.requests == []


@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("additional_drop_params", {"additional_drop_params": ["max_tokens"]}),
        ("drop_params", {"drop_params": True}),
        ("extra_body", {"extra_body": {"max_tokens": 100_000}}),
        ("fallbacks", {"fallbacks": [{"model": REAL, "max_tokens": 100_000}]}),
        ("context_window_fallbacks", {"context_window_fallbacks": [{REAL: [{"model": REAL, "max_tokens": 100_000}]}]}),
        ("content_policy_fallbacks", {"content_policy_fallbacks": [{REAL: [{"model": REAL, "max_tokens": 100_000}]}]}),
        ("num_retries", {"num_retries": 100}),
        ("headers", {"headers": {"x-max-tokens": "100000"}}),
        ("input", {"input": "Only an embedding reserves for this."}),
        ("not_yet_invented", {"not_yet_invented": 0}),
        ("audio", {"messages": [{"role": "assistant", "audio": {"id": "an-earlier-answer"}}]}),
        ("googleSearch", {"tools": [{"type": "function", "function": {"name": "add"}, "googleSearch": {}}]}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_field_that_is_not_known_to_be_bounded_is_refused(
    proxy: Proxy, provider: Provider, name: str, fields: dict[str, Any]
) -> None:
    answer = proxy.http.post("/v1/chat/completions", json=chat_body(REAL, **fields))
    assert (answer.status_code, provider.requests) == (400, []), answer.text
    assert f"cannot bound the cost of the field {name}" in answer.text


def test_an_embedding_has_its_own_fields(proxy: Proxy) -> None:
    body = {"model": "embedding-mock", "input": [[1, 2]], "dimensions": 2, "encoding_format": "float"}
    answer = proxy.http.post("/v1/embeddings", json={**body, "extra_body": {"input": "A longer text."}})
    assert (answer.status_code, "the field extra_body" in answer.text) == (400, True)
    assert proxy.http.post("/v1/embeddings", json=body).status_code == 200


def test_a_conversation_through_openais_client_passes(cluster: Cluster, proxy: Proxy, provider: Provider) -> None:
    how = {
        "max_tokens": 100,
        "temperature": 0.5,
        "stop": ["Bye."],
        "response_format": {"type": "json_object"},
        # LiteLLM makes fields of these.
        "extra_query": {"api-version": "2024-10-21"},
        "extra_headers": {
            "x-litellm-timeout": "30",
            "x-litellm-stream-timeout": "30",
            "x-litellm-trace-id": "conversation-1",
            "anthropic-version": "2023-06-01",
        },
    }
    messages: list[Any] = [{"role": "user", "content": [{"type": "text", "text": "Say hello."}]}]
    with openai.OpenAI(base_url=str(proxy.http.base_url), api_key=MASTER_KEY, max_retries=0) as client:
        for _ in range(2):
            answer = client.chat.completions.create(model=REAL, messages=messages, **how)
            messages += [answer.choices[0].message.model_dump(), {"role": "user", "content": "Again."}]
    assert [request["max_tokens"] for request in provider.requests] == [100, 100]
    wait_until_spent(cluster, 2 * (PROMPT_TOKENS + 100))


def test_no_call_is_made_while_the_player_is_down(cluster: Cluster, proxy: Proxy, provider: Provider) -> None:
    cluster.players[0].kill()
    try:
        assert (proxy.chat(REAL).status_code, provider.requests) == (503, [])
    finally:
        cluster.restart(cluster.players[0])
    assert proxy.chat(REAL, max_tokens=50).status_code == 200
    wait_until_spent(cluster, PROMPT_TOKENS + 50)


def test_a_call_that_never_ends_is_charged_in_full(cluster: Cluster, monkeypatch: pytest.MonkeyPatch) -> None:
    """The callback runs in this process, where its quarter of an hour can be cut short."""
    monkeypatch.setenv("TALLYLINE_PLAYER", cluster.players[0].url)
    monkeypatch.setenv("LITELLM_MODE", "PRODUCTION")
    for name in LOCAL_COPIES:
        monkeypatch.setenv(f"LITELLM_LOCAL_{name}", "True")
    example = runpy.run_path(str(ROOT / "examples" / "litellm" / "token_budget.py"))
    data = chat_body(REAL, proxy_server_request={"body": chat_body(REAL), "credential_fields": ()})
    budget, most = example["budget"], example["bound"](data, "acompletion")
    budget.settle.__globals__["LONGEST_CALL_SECONDS"] = 0.05

    async def main() -> None:
        async with budget.quotas:
            key = example["UserAPIKeyAuth"](team_id="search")
            await budget.async_pre_call_hook(key, None, data, "acompletion")
            await asyncio.to_thread(wait_for, lambda: cluster.totals("user:search"), (most, 0))

    asyncio.run(main())
    assert budget.calls == {}

from concurrent.futures import ThreadPoolExecutor

import openai
import pytest
from conftest import CRATES, STORED, command


def client_of(url, key="none"):
    # With strict validation, the client holds each response to OpenAI's own types.
    return openai.OpenAI(base_url=f"{url}/v1", api_key=key, max_retries=0, _strict_response_validation=True)


@pytest.mark.parametrize("method", sorted(path.name for path in STORED.iterdir() if path.is_dir()))
def test_greedy_text_is_that_of_generate_alone_and_among_others(serve, method):
    client = client_of(serve(STORED / method))
    [model] = client.models.list()
    expected = command("generate", STORED / method, "--prompt=twice 7", "--temperature=0")["text"]

    def answers(prompt):
        asked = {"model": model.id, "temperature": 0}
        messages = [{"role": "user", "content": prompt}]
        chunks = client.chat.completions.create(messages=messages, stream=True, **asked)
        return [
            client.completions.create(prompt=prompt, **asked).choices[0].text,
            client.chat.completions.create(messages=messages, **asked).choices[0].message.content,
            "".join(chunk.choices[0].delta.content or "" for chunk in chunks),
        ]

    assert answers("twice 7") == [expected] * 3
    with ThreadPoolExecutor(17) as clients:
        assert list(clients.map(answers, (f"twice {number}" for number in range(17))))[7] == [expected] * 3


def test_the_client_reads_log_probabilities_usage_and_errors(serve):
    url = serve("--model", CRATES / "tacit-hub/tests/models/qwen2", "--api-key=sesame")
    client = client_of(url, "sesame")
    asked = {"model": "qwen2", "messages": [{"role": "user", "content": "twice"}], "max_completion_tokens": 5}
    whole = client.chat.completions.create(**asked, logprobs=True, top_logprobs=2)
    assert [len(token.top_logprobs) for token in whole.choices[0].logprobs.content] == [2] * 5
    chunks = list(client.chat.completions.create(**asked, stream=True, stream_options={"include_usage": True}))
    assert chunks[-1].usage == whole.usage and chunks[-2].choices[0].finish_reason == "length"
    # A reply goes back into the conversation as the client gave it.
    messages = [*asked["messages"], whole.choices[0].message, {"role": "user", "content": "again"}]
    assert not client.chat.completions.create(**{**asked, "messages": messages}).model_extra

    with pytest.raises(openai.BadRequestError) as refusal:
        client.completions.create(model="qwen2", prompt="twice " * 999)
    assert (refusal.value.code, refusal.value.param) == ("context_length_exceeded", "prompt")
    with pytest.raises(openai.AuthenticationError):
        client_of(url).models.list()

"""Embed texts with all-MiniLM-L6-v2, from the Hugging Face hub."""

import numpy as np
from scipy import sparse

MODEL, QUANTISED = "sentence-transformers/all-MiniLM-L6-v2", "Xenova/all-MiniLM-L6-v2"


def tokens_of(texts, special):
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
    tokenizer.no_padding()
    return [encoding.ids for encoding in tokenizer.encode_batch(texts, add_special_tokens=special)]


def by_model(texts):
    """The mean of the last layer of the quantised model. A hundred thousand short texts take some minutes."""
    import onnxruntime
    from huggingface_hub import hf_hub_download

    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads = 1
    model = onnxruntime.InferenceSession(hf_hub_download(QUANTISED, "onnx/model_quantized.onnx"), settings)
    tokens = tokens_of(texts, special=True)
    rows, lengths = np.empty((len(texts), 384), np.float32), np.array(list(map(len, tokens)))
    for length in np.unique(lengths):
        alike = np.flatnonzero(lengths == length)
        for some in np.array_split(alike, -(-len(alike) // 32)):
            ids = np.array([tokens[i] for i in some])
            inputs = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
            rows[some] = model.run(None, inputs)[0].mean(axis=1)
    return rows


def by_tokens(texts):
    """The sum of the model's input vectors, centred, with Arora, Liang and Ma's lower weights for common tokens."""
    from huggingface_hub import hf_hub_download
    from safetensors.numpy import load_file

    vectors = load_file(hf_hub_download(MODEL, "model.safetensors"))["embeddings.word_embeddings.weight"]
    tokens = tokens_of(texts, special=False)
    text, token = np.repeat(np.arange(len(texts)), list(map(len, tokens))), np.concatenate(tokens)
    weights = 1e-3 / (1e-3 + np.bincount(token)[token] / len(token))
    rows = sparse.coo_array((weights.astype(np.float32), (text, token)), (len(texts), len(vectors))).tocsr() @ vectors
    return rows - rows.mean(axis=0)

"""Writes reference.json: what the publisher's implementation makes of one text.

It needs torch and transformers, and nothing of this project.
"""

import json
from pathlib import Path

import torch
import transformers

MODEL, TEXT = "distilbert/distilgpt2", "A weighted mean of all the test points is"
EVERY = 2500  # of the vocabulary's logits

tokens = transformers.AutoTokenizer.from_pretrained(MODEL)(TEXT, return_tensors="pt")
model = transformers.AutoModelForCausalLM.from_pretrained(MODEL).eval()
with torch.no_grad():
    logits = model(**tokens).logits[0, :, ::EVERY].double().round(decimals=4)
    text = model.generate(**tokens, max_new_tokens=6, do_sample=False)[0]
reference = {
    "transformers": transformers.__version__,
    "model": MODEL,
    "text": TEXT,
    "every": EVERY,
    "logits": logits.tolist(),
    "continued": text.tolist(),
}
Path(__file__).with_name("reference.json").write_text(json.dumps(reference) + "\n")

"""Write a JSON Schema for each topic: python -m agent.messaging.schemas FOLDER"""

import json
import sys
from pathlib import Path

from agent.messaging import payloads, pushes
from agent.wire import Plain

BY_TOPIC: dict[str, type[Plain]] = {
    "status": payloads.StatusMessage,
    "boundary": payloads.BoundaryMessage,
    "estimate": payloads.EstimateMessage,
    "alarm": payloads.AlarmMessage,
    "model": payloads.ModelMessage,
    "area": payloads.AreaMessage,
    "sensor": payloads.SensorMessage,
    "push": pushes.PushMessage,
    "pushed": pushes.PushedMessage,
}


def schemas() -> dict[str, str]:
    """The text of each file, by its name."""
    draft = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    texts = {}
    for name, model in BY_TOPIC.items():
        schema = draft | model.model_json_schema()
        texts[f"{name}.json"] = json.dumps(schema, indent=1) + "\n"
    return texts


if __name__ == "__main__":
    for file_name, text in schemas().items():
        Path(sys.argv[1], file_name).write_text(text)

from node_runtime.boards.esp32 import Port
from node_runtime.boot import run

run(Port())

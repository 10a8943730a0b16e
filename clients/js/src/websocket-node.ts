import NodeWebSocket from "ws";

/** Node 20 has none of its own. */
export function openWebSocket(url: string): WebSocket {
  return new NodeWebSocket(url, { maxPayload: 35 << 20 }) as unknown as WebSocket;
}

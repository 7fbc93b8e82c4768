"""A `Location` as Zarr's key-value store. Zarr's own stores parse names and expand patterns."""

from __future__ import annotations

from asyncio import gather, to_thread
from collections.abc import AsyncIterator, Iterable
from typing import Any

from zarr.abc import store

from conker_dask.runtime.location import ABSENT, Location


class ZarrAdapter(store.Store):
    supports_writes = supports_deletes = supports_listing = True

    def __init__(self, location: Location, *, read_only: bool) -> None:
        super().__init__(read_only=read_only)
        self.location = location

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ZarrAdapter) and self.location == other.location

    def __repr__(self) -> str:
        return self.location.url

    def with_read_only(self, read_only: bool = False) -> ZarrAdapter:
        return ZarrAdapter(self.location, read_only=read_only)

    def _at(self, key: str) -> Location:
        return self.location / key.strip("/") if key.strip("/") else self.location

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        span: tuple[int, ...] = ()
        if isinstance(byte_range, store.RangeByteRequest):
            span = (byte_range.start, byte_range.end)
        elif isinstance(byte_range, store.OffsetByteRequest):
            span = (byte_range.offset,)
        elif isinstance(byte_range, store.SuffixByteRequest):
            span = (-byte_range.suffix,)
        try:
            return prototype.buffer.from_bytes(await to_thread(self._at(key).read, *span))
        except (*ABSENT, IsADirectoryError):
            return None

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> Any:
        return await gather(*(self.get(key, prototype, span) for key, span in key_ranges))

    async def exists(self, key: str) -> bool:
        return await to_thread(self._at(key).is_file)

    async def set(self, key: str, value: Any) -> None:
        await to_thread(self._at(key).write, value.as_buffer_like())

    async def delete(self, key: str) -> None:
        await to_thread(self._at(key).remove)

    async def delete_dir(self, prefix: str) -> None:
        await self.delete(prefix)

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for name in await to_thread(self._at(prefix).files):
            yield f"{prefix.strip('/')}/{name}".lstrip("/")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await to_thread(self._at(prefix).names):
            yield name

/* Describing anything that comes in pieces. The library asks for them, and knows no layout. */
#ifndef BUSDMA_SOURCE_H
#define BUSDMA_SOURCE_H

#include <busdma/dma.h>

struct busdma_buffer {
	const void *pointer;
	size_t len;
};

enum busdma_piece {
	BUSDMA_END,
	BUSDMA_VIRTUAL,  /* len bytes at pointer */
	BUSDMA_PHYSICAL, /* len bytes at physical */
	BUSDMA_USER,     /* len bytes at pointer, in the address space that `space` names */
	BUSDMA_INVALID,  /* the load fails with EINVAL */
	BUSDMA_CLUSTER   /* as BUSDMA_VIRTUAL, in cache lines that hold no other data */
};

/* One walk. `item` starts as the source's object, and `index` and `done` as 0. */
struct busdma_cursor {
	const void *item;
	size_t index;
	size_t done;
	/* The piece: `next` sets the fields that its kind has. */
	const void *pointer;
	const void *space;
	size_t len;
	uint64_t physical;
};

/*
 * `next` gives the next piece, and decides what the other fields mean. A load may walk several times.
 * A deferred one copies this structure, and needs what it points to until the callback.
 */
struct busdma_source {
	enum busdma_piece (*next)(const struct busdma_source *source, struct busdma_cursor *cursor);
	const void *object;
	uint64_t number;
	size_t len;
};

BUSDMA_INLINE enum busdma_piece
busdma_next_invalid(const struct busdma_source *source, struct busdma_cursor *cursor)
{
	(void)source, (void)cursor;
	return (BUSDMA_INVALID);
}

BUSDMA_INLINE struct busdma_source
busdma_invalid_source(void)
{
	const struct busdma_source source = { busdma_next_invalid, NULL, 0, 0 };

	return (source);
}

BUSDMA_INLINE enum busdma_piece
busdma_next_virtual(const struct busdma_source *source, struct busdma_cursor *cursor)
{
	cursor->pointer = source->object;
	cursor->len = source->len;
	return (cursor->index++ == 0 ? BUSDMA_VIRTUAL : BUSDMA_END);
}

BUSDMA_INLINE struct busdma_source
busdma_virtual_source(const void *buf, size_t len)
{
	const struct busdma_source source = { busdma_next_virtual, buf, 0, len };

	return (source);
}

BUSDMA_INLINE enum busdma_piece
busdma_next_physical(const struct busdma_source *source, struct busdma_cursor *cursor)
{
	cursor->physical = source->number;
	cursor->len = source->len;
	return (cursor->index++ == 0 ? BUSDMA_PHYSICAL : BUSDMA_END);
}

BUSDMA_INLINE struct busdma_source
busdma_physical_source(uint64_t start, size_t len)
{
	const struct busdma_source source = { busdma_next_physical, NULL, start, len };

	return (source);
}

/* Takes up to `len` bytes as the piece, without going past `total` in all. */
BUSDMA_INLINE void
busdma_take(struct busdma_cursor *cursor, size_t len, size_t total)
{
	cursor->len = len < total - cursor->done ? len : total - cursor->done;
	cursor->done += cursor->len;
}

BUSDMA_INLINE enum busdma_piece
busdma_next_in_plist(const struct busdma_source *source, struct busdma_cursor *cursor)
{
	if (cursor->index == source->number)
		return (BUSDMA_END);
	if (source->object == NULL)
		return (BUSDMA_INVALID);
	const bus_dma_segment_t *entry = (const bus_dma_segment_t *)source->object + cursor->index++;
	cursor->physical = entry->ds_addr;
	busdma_take(cursor, entry->ds_len, source->len);
	return (BUSDMA_PHYSICAL);
}

BUSDMA_INLINE enum busdma_piece
busdma_next_in_vlist(const struct busdma_source *source, struct busdma_cursor *cursor)
{
	enum busdma_piece piece = busdma_next_in_plist(source, cursor);

	if (piece != BUSDMA_PHYSICAL)
		return (piece);
	cursor->pointer = (const void *)(uintptr_t)cursor->physical;
	return (BUSDMA_VIRTUAL);
}

/* At most `len` bytes of a list, whose addresses are BUSDMA_VIRTUAL or BUSDMA_PHYSICAL. */
BUSDMA_INLINE struct busdma_source
busdma_list_source(enum busdma_piece kind, const void *list, int count, size_t len)
{
	const struct busdma_source source = {
		kind == BUSDMA_VIRTUAL ? busdma_next_in_vlist : busdma_next_in_plist,
		list, (uint64_t)count, len
	};

	return (count < 0 ? busdma_invalid_source() : source);
}

#endif

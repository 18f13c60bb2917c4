/* Describing anything that comes in pieces. They are listed here, so the library knows no layout. */
#ifndef BUSDMA_SOURCE_H
#define BUSDMA_SOURCE_H

#include <busdma/dma.h>

enum busdma_piece {
	BUSDMA_END,
	BUSDMA_VIRTUAL,  /* len bytes at pointer */
	BUSDMA_PHYSICAL, /* len bytes at physical */
	BUSDMA_USER,     /* len bytes at pointer, in the address space that `space` names */
	BUSDMA_INVALID,  /* the load fails with EINVAL */
	BUSDMA_CLUSTER,  /* as BUSDMA_VIRTUAL, in cache lines that hold no other data */
	BUSDMA_PAGE      /* as BUSDMA_PHYSICAL, worked out with PAGE_SIZE, which must be the machine's */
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
 * `next` gives the next piece, and decides what the other fields mean. A load may walk several times,
 * but not after it has returned.
 */
struct busdma_source {
	enum busdma_piece (*next)(const struct busdma_source *source, struct busdma_cursor *cursor);
	const void *object;
	uint64_t number;
	size_t len;
};

/* A piece as the library takes it. `detail` is the address space, or the page size. */
struct busdma_fragment {
	uint64_t address;
	size_t len;
	uintptr_t detail;
	enum busdma_piece kind;
};

#define BUSDMA_BATCH 16

/* Some of a source's pieces. The library reads the first four fields, and calls `fill` for more. */
struct busdma_batch {
	void (*fill)(struct busdma_batch *batch, int from_start);
	const struct busdma_fragment *first, *end;
	int has_more;
	struct busdma_source source;
	struct busdma_cursor cursor;
	struct busdma_fragment fragments[BUSDMA_BATCH];
};

typedef enum busdma_piece busdma_next_t(const struct busdma_source *, struct busdma_cursor *);

/* Lists the next pieces. Where `next` is a constant, the compiler makes one loop of the two. */
BUSDMA_INLINE __attribute__((__always_inline__)) void
busdma_fill_with(struct busdma_batch *batch, const struct busdma_source source, busdma_next_t *next,
    int from_start)
{
	struct busdma_cursor cursor = { source.object, 0, 0, NULL, NULL, 0, 0 };
	struct busdma_fragment *it = &batch->fragments[0];
	enum busdma_piece kind;

	if (!from_start)
		cursor = batch->cursor;
	batch->has_more = 0;
	while ((kind = next(&source, &cursor)) != BUSDMA_END) {
		int is_physical = kind == BUSDMA_PHYSICAL || kind == BUSDMA_PAGE;

		if (!is_physical && cursor.pointer == NULL && cursor.len != 0 && kind != BUSDMA_USER)
			kind = BUSDMA_INVALID;
		it->address = is_physical ? cursor.physical : (uintptr_t)cursor.pointer;
		it->len = cursor.len;
		if (kind == BUSDMA_USER || kind == BUSDMA_PAGE)
			it->detail = kind == BUSDMA_USER ? (uintptr_t)cursor.space : (uintptr_t)PAGE_SIZE;
		it++->kind = kind;
		if (kind == BUSDMA_INVALID)
			break;
		if (it == batch->fragments + BUSDMA_BATCH) {
			batch->source = source;
			batch->cursor = cursor;
			batch->has_more = 1;
			break;
		}
	}
	batch->end = it;
}

/* Defines `name`, a `fill` for the sources whose walker is `next`. */
#define BUSDMA_FILLER(name, next) \
	BUSDMA_INLINE void name(struct busdma_batch *batch, int from_start) \
	{ \
		busdma_fill_with(batch, batch->source, next, from_start); \
	}

BUSDMA_FILLER(busdma_fill_any, batch->source.next)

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

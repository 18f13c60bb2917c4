/* rman(9). One list has every manager's regions and the parts that it has granted. */
#include "private.h"

static MALLOC_DEFINE(M_RMAN, "rman", "ranges of registers");
KIT_MUTEX(ranges_lock, "rman");

struct range {
	const struct rman *rman;
	rman_res_t start, end;
	struct resource *resource; /* NULL for a region */
	bus_space_tag_t tag;
	bus_space_handle_t handle;
	LIST_ENTRY(range) link;
};

static LIST_HEAD(range_list, range) ranges;

/* The first region, or granted part, that has any of those addresses. */
static const struct range *
overlap(const struct rman *rman, bool granted, rman_res_t start, rman_res_t end)
{
	const struct range *range;

	LIST_FOREACH(range, &ranges, link) {
		if (range->rman == rman && (range->resource != NULL) == granted && range->start <= end && start <= range->end)
			break;
	}
	return (range);
}

static struct range *
part_of(const struct resource *resource)
{
	struct range *range;

	mtx_lock(&ranges_lock);
	LIST_FOREACH(range, &ranges, link) {
		if (resource != NULL && range->resource == resource)
			break;
	}
	mtx_unlock(&ranges_lock);
	return (range);
}

static void
insert(struct range new, const char *site)
{
	struct range *range = busdma_kit_malloc(1, sizeof(*range), M_RMAN, M_SURE, site);

	*range = new;
	LIST_INSERT_HEAD(&ranges, range, link);
}

int
busdma_kit_rman_manage(const struct rman *rman, rman_res_t start, rman_res_t end, const char *site)
{
	bool is_limited = rman->rm_start != 0 || rman->rm_end != 0;

	if (start > end || (is_limited && (start < rman->rm_start || end > rman->rm_end)))
		return (EINVAL);
	mtx_lock(&ranges_lock);
	int error = overlap(rman, false, start, end) != NULL ? EBUSY : 0;
	if (error == 0)
		insert((struct range){ .rman = rman, .start = start, .end = end }, site);
	mtx_unlock(&ranges_lock);
	return (error);
}

int
rman_fini(const struct rman *rman)
{
	struct range *range, *next;

	mtx_lock(&ranges_lock);
	int error = overlap(rman, true, 0, RM_MAX_END) != NULL ? EBUSY : 0;
	LIST_FOREACH_SAFE(range, &ranges, link, next) {
		if (error == 0 && range->rman == rman) {
			LIST_REMOVE(range, link);
			free(range, M_RMAN);
		}
	}
	mtx_unlock(&ranges_lock);
	return (error);
}

/* Moves `*start` up to the first run of `count` free addresses that ends by `end`, if there is one. */
static bool
find_room(const struct rman *rman, rman_res_t *start, rman_res_t end, rman_res_t count)
{
	while (*start <= end && count - 1 <= end - *start) {
		const struct range *taken = overlap(rman, true, *start, *start + count - 1);

		if (taken == NULL)
			return (true);
		if (taken->end >= end)
			break;
		*start = taken->end + 1;
	}
	return (false);
}

struct resource *
busdma_kit_rman_reserve(const struct rman *rman, rman_res_t start, rman_res_t end, rman_res_t count,
    u_int flags __unused, device_t dev, const char *site)
{
	struct range part = { .rman = rman, .start = RM_MAX_END };
	const struct range *region;
	bool found = false;

	mtx_lock(&ranges_lock);
	LIST_FOREACH(region, &ranges, link) {
		rman_res_t first = MAX(start, region->start);

		if (region->rman == rman && region->resource == NULL && count != 0 &&
		    find_room(rman, &first, MIN(end, region->end), count) && first <= part.start) {
			part.start = first;
			found = true;
		}
	}
	if (found) {
		part.end = part.start + count - 1;
		part.resource = busdma_resource_window(dev);
		insert(part, site);
	}
	mtx_unlock(&ranges_lock);
	return (part.resource);
}

static struct range *
held_part_of(const struct resource *resource)
{
	struct range *part = part_of(resource);

	if (part == NULL)
		panic("the resource at %p is not one that rman_reserve_resource() has granted", resource);
	return (part);
}

int
rman_release_resource(struct resource *resource)
{
	struct range *part = held_part_of(resource);

	mtx_lock(&ranges_lock);
	LIST_REMOVE(part, link);
	mtx_unlock(&ranges_lock);
	free(part, M_RMAN);
	return (busdma_resource_release(resource));
}

static void
aim(const struct range *part)
{
	if (part->tag != NULL && busdma_resource_aim(part->resource, part->tag, part->handle) != 0)
		panic("a child's registers, at %#jx, lie outside those of its bus", (uintmax_t)part->handle);
}

void
rman_set_bustag(const struct resource *resource, bus_space_tag_t tag)
{
	struct range *part = held_part_of(resource);

	part->tag = tag;
	aim(part);
}

void
rman_set_bushandle(const struct resource *resource, bus_space_handle_t handle)
{
	struct range *part = held_part_of(resource);

	part->handle = handle;
	aim(part);
}

bool
busdma_kit_rman_range(const struct resource *resource, rman_res_t *start, rman_res_t *size)
{
	const struct range *part = part_of(resource);

	if (part != NULL) {
		*start = part->start;
		*size = part->end - part->start + 1;
	}
	return (part != NULL);
}

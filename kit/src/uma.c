/* zone(9). */
#include <vm/uma.h>

uma_zone_t
busdma_kit_zone_create(const char *name, size_t size, uma_ctor ctor, uma_dtor dtor, uma_init init,
    uma_fini fini, int alignment_mask, uint32_t flags, const char *site)
{
	uma_zone_t zone = busdma_kit_malloc(1, sizeof(*zone), M_DEVBUF, M_WAITOK, site);

	*zone = (struct uma_zone){ { name, (flags & UMA_ZONE_CONTIG) != 0 }, size,
		(size_t)alignment_mask + 1, ctor, dtor, init, fini };
	return (zone);
}

static void
release(uma_zone_t zone, void *item, const char *site)
{
	if (zone->uz_fini != NULL)
		zone->uz_fini(item, (int)zone->uz_size);
	busdma_kit_free(item, &zone->uz_type, site);
}

void *
busdma_kit_zone_alloc(uma_zone_t zone, void *arg, int flags, const char *site)
{
	/* malloc(9) aligns a block to at least its size. */
	void *item = busdma_kit_malloc(1, MAX(zone->uz_size, zone->uz_alignment), &zone->uz_type, flags, site);

	if (item == NULL)
		return (NULL);
	if (zone->uz_init != NULL && zone->uz_init(item, (int)zone->uz_size, flags) != 0) {
		busdma_kit_free(item, &zone->uz_type, site);
		return (NULL);
	}
	if (zone->uz_ctor != NULL && zone->uz_ctor(item, (int)zone->uz_size, arg, flags) != 0) {
		release(zone, item, site);
		return (NULL);
	}
	/* FreeBSD clears the item last, whatever the constructor has put there. */
	return ((flags & M_ZERO) != 0 ? memset(item, 0, zone->uz_size) : item);
}

void
busdma_kit_zone_free(uma_zone_t zone, void *item, void *arg, const char *site)
{
	if (item == NULL)
		return;
	if (zone->uz_dtor != NULL)
		zone->uz_dtor(item, (int)zone->uz_size, arg);
	release(zone, item, site);
}

/*
 * malloc(9). A block is one of the host's, with nothing around it, so that Valgrind and the sanitizers
 * see its true edges. What the kit knows of it is in a hash table.
 */
#include <pthread.h>

#include "private.h"

#define BUCKETS 4093

MALLOC_DEFINE(M_DEVBUF, "devbuf", "drivers' memory");
MALLOC_DEFINE(M_TEMP, "temp", "short-lived memory");

struct block {
	struct block *next;
	void *start;
	size_t size;
	const char *type, *site;
	const struct busdma_kit_owner *owner;
};

static struct block *buckets[BUCKETS];
/* The host's kind of mutex, since the checker should not count it as one that the caller holds. */
static pthread_mutex_t buckets_lock = PTHREAD_MUTEX_INITIALIZER;

/* The link that points to the block's record, or the NULL at the end of its bucket. */
static struct block **
find(const void *start)
{
	struct block **link = &buckets[(uintptr_t)start % BUCKETS];

	while (*link != NULL && (*link)->start != start)
		link = &(*link)->next;
	return (link);
}

/* Takes the lock, and returns with it held. */
static struct block **
find_live(const void *start, const struct malloc_type *type, const char *site)
{
	pthread_mutex_lock(&buckets_lock);
	struct block **link = find(start);
	if (*link == NULL) {
		busdma_kit_panic(site, "the %s block at %p has been freed already, or was never allocated",
		    type->ks_shortdesc, start);
	}
	return (link);
}

size_t
busdma_kit_assert_live(const void *block, const struct malloc_type *type, const char *site)
{
	size_t size = (*find_live(block, type, site))->size;

	pthread_mutex_unlock(&buckets_lock);
	return (size);
}

static void *
allocate(size_t size, const struct malloc_type *type, const char *site)
{
	size_t alignment = 16;
	void *start;

	while (alignment < MIN(size, busdma_kit_page_size))
		alignment *= 2;
	/* Pages that move must hold nothing else. */
	bool moves = type->ks_contiguous && size > busdma_kit_page_size;
	size_t room = moves ? roundup(size, busdma_kit_page_size) : MAX(size, 1);
	struct block *block = malloc(sizeof(*block));
	if (block == NULL || posix_memalign(&start, alignment, room) != 0) {
		free(block);
		return (NULL);
	}
	if (moves)
		busdma_sim_contiguous(start, room);
	*block = (struct block){ NULL, start, size, type->ks_shortdesc, site, busdma_kit_boot_owner() };
	pthread_mutex_lock(&buckets_lock);
	*find(start) = block;
	pthread_mutex_unlock(&buckets_lock);
	return (start);
}

void *
busdma_kit_malloc(size_t count, size_t size, const struct malloc_type *type, int flags,
    const char *site)
{
	int how = flags & (M_NOWAIT | M_WAITOK | M_SURE);

	if (how == 0 || !powerof2(how))
		panic("%s: an allocation needs just one of M_NOWAIT and M_WAITOK", site);
	if (__builtin_mul_overflow(count, size, &size))
		panic("%s: the array's size overflows", site);
	/* A failure at boot would only stop it. */
	bool is_sure = how == M_SURE || (how == M_NOWAIT && busdma_kit_boot_owner() != NULL);
	if (!is_sure && busdma_sim_admit(how == M_WAITOK, site) != 0)
		return (NULL);
	void *start = allocate(size, type, site);
	if (start == NULL && how != M_NOWAIT)
		panic("%s: no memory for %zu bytes", site, size);
	if (start != NULL && (flags & M_ZERO) != 0)
		memset(start, 0, size);
	return (start);
}

char *
busdma_kit_strdup(const char *text, const struct malloc_type *type, const char *site)
{
	return (strcpy(busdma_kit_malloc(1, strlen(text) + 1, type, M_WAITOK, site), text));
}

void
busdma_kit_release(void *start, const struct malloc_type *type, const char *site)
{
	struct block **link = find_live(start, type, site), *block = *link;

	*link = block->next;
	pthread_mutex_unlock(&buckets_lock);
	free(start);
	free(block);
}

static bool
is_leak(const struct block *block)
{
	return (block->site != NULL && !busdma_kit_stays && (block->owner == NULL || block->owner->is_unloaded));
}

static bool
same_origin(const struct block *one, const struct block *other)
{
	return (one->site == other->site && one->type == other->type);
}

/* Reports the blocks that came from the same line as `first`, and marks them as done. */
static void
report_origin(const struct block first)
{
	size_t count = 0, bytes = 0;

	for (int i = 0; i < BUCKETS; i++) {
		for (struct block *block = buckets[i]; block != NULL; block = block->next) {
			if (is_leak(block) && same_origin(block, &first)) {
				count++;
				bytes += block->size;
				block->site = NULL;
			}
		}
	}
	busdma_kit_report("leak", first.site, "%zu %s block(s), of %zu bytes in all, were never freed",
	    count, first.type, bytes);
}

/* It runs after the modules have been unloaded, and before the library gives its verdict. */
__attribute__((__destructor__(101))) static void
report_leaks(void)
{
	pthread_mutex_lock(&buckets_lock);
	for (int i = 0; i < BUCKETS; i++) {
		for (const struct block *block = buckets[i]; block != NULL; block = block->next) {
			if (is_leak(block))
				report_origin(*block);
		}
	}
	pthread_mutex_unlock(&buckets_lock);
}

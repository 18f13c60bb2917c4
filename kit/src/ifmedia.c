/* ifmedia(9): the media that an interface offers, and the one that is chosen. */
#include <net/if_media.h>

#include "private.h"

static MALLOC_DEFINE(M_IFMEDIA, "ifmedia", "interfaces' media");

void
ifmedia_init(struct ifmedia *media, int ignored_bits, ifm_change_cb_t change, ifm_stat_cb_t status)
{
	*media = (struct ifmedia){ .ifm_mask = ignored_bits, .ifm_change = change, .ifm_status = status };
}

void
busdma_kit_ifmedia_add(struct ifmedia *media, int word, int data, void *aux, const char *site)
{
	struct ifmedia_entry *entry = busdma_kit_malloc(1, sizeof(*entry), M_IFMEDIA, M_SURE, site);

	*entry = (struct ifmedia_entry){ .ifm_media = word, .ifm_data = data, .ifm_aux = aux };
	LIST_INSERT_HEAD(&media->ifm_list, entry, ifm_list);
}

void
ifmedia_removeall(struct ifmedia *media)
{
	struct ifmedia_entry *entry, *next;

	LIST_FOREACH_SAFE(entry, &media->ifm_list, ifm_list, next)
		free(entry, M_IFMEDIA);
	LIST_INIT(&media->ifm_list);
	media->ifm_cur = NULL;
}

/* Of several that match, the one that was added first. */
static struct ifmedia_entry *
match(const struct ifmedia *media, int word)
{
	struct ifmedia_entry *entry, *found = NULL;

	LIST_FOREACH(entry, &media->ifm_list, ifm_list) {
		if (((entry->ifm_media ^ word) & ~media->ifm_mask) == 0)
			found = entry;
	}
	return (found);
}

void
ifmedia_set(struct ifmedia *media, int word)
{
	media->ifm_cur = match(media, word);
	KASSERT(media->ifm_cur != NULL, ("ifmedia_set() of %#x, which has not been added", word));
}

static int
choose(if_t ifp, struct ifmedia *media, int word)
{
	struct ifmedia_entry *entry = match(media, word), *old_entry = media->ifm_cur;
	int old_word = media->ifm_media;

	if (entry == NULL)
		return (ENXIO);
	/* Choosing autonegotiation again starts it over. */
	if (entry == old_entry && word == old_word && IFM_SUBTYPE(word) != IFM_AUTO)
		return (0);
	media->ifm_cur = entry;
	media->ifm_media = word;
	int error = media->ifm_change(ifp);
	if (error != 0) {
		media->ifm_cur = old_entry;
		media->ifm_media = old_word;
	}
	return (error);
}

static int
describe(if_t ifp, const struct ifmedia *media, struct ifmediareq *request)
{
	const struct ifmedia_entry *entry;
	int room = request->ifm_count;

	if (room < 0)
		return (EINVAL);
	request->ifm_current = media->ifm_cur == NULL ? IFM_NONE : media->ifm_cur->ifm_media;
	request->ifm_active = request->ifm_current;
	request->ifm_mask = media->ifm_mask;
	request->ifm_status = 0;
	media->ifm_status(ifp, request);
	request->ifm_count = 0;
	LIST_FOREACH(entry, &media->ifm_list, ifm_list) {
		if (request->ifm_count < room)
			request->ifm_ulist[request->ifm_count] = entry->ifm_media;
		request->ifm_count++;
	}
	return (room != 0 && request->ifm_count > room ? E2BIG : 0);
}

int
ifmedia_ioctl(if_t ifp, struct ifreq *request, struct ifmedia *media, u_long command)
{
	if (command == SIOCSIFMEDIA)
		return (choose(ifp, media, request->ifr_media));
	if (command == SIOCGIFMEDIA || command == SIOCGIFXMEDIA)
		return (describe(ifp, media, (struct ifmediareq *)(void *)request));
	return (EINVAL);
}

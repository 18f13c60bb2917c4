/* Making requests, and judging those that have ended. Only their completions come on other threads. */
#include "test.h"

/* Bytes on each side of a buffer, which no request may change. */
#define MARGIN 128
#define MARGIN_BYTE 0x5c
#define SMALLEST_PAGE 4096
#define LARGEST_PAGE 65536
#define MOST_PAGES (LANE_SIZE / SMALLEST_PAGE + 1)
/* GEOM tries a request again when its driver is short of memory. */
#define MOST_TRIES 1000

struct request {
	_Alignas(LARGEST_PAGE) uint8_t room[LANE_SIZE + 3 * LARGEST_PAGE];
	/* The test's own record, since the driver may change the bio. */
	int command, tries;
	off_t offset;
	size_t len;
	uint8_t *data;
	bool is_unmapped;

	struct bio bio;
	struct vm_page pages[MOST_PAGES];
	vm_page_t page_list[MOST_PAGES];
	struct cdev *cdev;
	enum { IDLE, IN_FLIGHT, ENDED } state;
};

/* It guards each request's state. Those who wait for one to end sleep on the array. */
KIT_MUTEX(test_lock, "disk test");
static struct request requests[LANES];
static struct {
	int reads, writes, unmapped, failed;
} counts;

static void
request_done(struct bio *bio)
{
	struct request *request = __containerof(bio, struct request, bio);

	mtx_lock(&test_lock);
	if (request->state != IN_FLIGHT)
		panic("the driver has completed a request twice");
	request->state = ENDED;
	dev_relthread(request->cdev, true);
	wakeup(requests);
	mtx_unlock(&test_lock);
}

static void
describe_pages(const struct target *target, struct request *request)
{
	const size_t page = busdma_kit_page_size, offset = (uintptr_t)request->data % page;
	struct bio *bio = &request->bio;

	bio->bio_flags |= BIO_UNMAPPED;
	bio->bio_data = unmapped_buf;
	bio->bio_ma = request->page_list;
	bio->bio_ma_offset = (int)offset;
	bio->bio_ma_n = (int)howmany(offset + request->len, page);
	for (size_t i = 0; i < (size_t)bio->bio_ma_n; i++) {
		request->pages[i].phys_addr = busdma_sim_physical(target->dev, request->data - offset + i * page);
		request->page_list[i] = &request->pages[i];
	}
}

/* It stays in the device until it has ended, as a thread does that waits in physio(). */
static void
submit(const struct target *target, struct request *request)
{
	int ref;
	const struct cdevsw *devsw = dev_refthread(target->cdev, &ref);

	request->bio = (struct bio){ .bio_cmd = (uint16_t)request->command, .bio_dev = target->cdev,
		.bio_offset = request->offset, .bio_length = (off_t)request->len, .bio_bcount = (long)request->len,
		.bio_data = (caddr_t)request->data, .bio_done = request_done, .bio_error = devsw == NULL ? ENXIO : 0 };
	if (request->is_unmapped)
		describe_pages(target, request);
	request->cdev = target->cdev;
	request->tries++;
	mtx_lock(&test_lock);
	request->state = devsw == NULL ? ENDED : IN_FLIGHT;
	mtx_unlock(&test_lock);
	if (devsw != NULL)
		devsw->d_strategy(&request->bio);
}

/* The lists' lengths have no common factor, so in time every size meets every place in a page. */
static void
choose(const struct target *target, struct request *request)
{
	const int page = (int)busdma_kit_page_size, sector = target->sector_size, most = target->largest_request;
	const int places[] = { 0, 512, 0, page - 512, 4, 2048 + 64, 0, page - 4, 1, 2, 0 };
	const int sizes[] = { sector, most, page, (int)(arc4random() % (u_int)most), page + sector, 2 * page,
		(int)(arc4random() % (u_int)(8 * page)) };
	const size_t number = (size_t)(counts.reads + counts.writes);

	request->len = (size_t)imin(roundup(imax(sizes[number % nitems(sizes)], 1), sector), most);
	request->offset = (request - requests) * LANE_SIZE +
	    (off_t)rounddown(arc4random() % (LANE_SIZE - request->len + 1), (size_t)sector);
	request->data = request->room + LARGEST_PAGE + places[number % nitems(places)];
	request->command = arc4random() % 2 == 0 ? BIO_READ : BIO_WRITE;
	request->is_unmapped = (target->cdev->si_flags & SI_UNMAPPED) != 0 && number % 3 == 1;
	request->tries = 0;
	memset(request->data - MARGIN, MARGIN_BYTE, request->len + 2 * MARGIN);
	for (size_t at = 0; request->command == BIO_WRITE && at < request->len; at += sizeof(uint32_t))
		le32enc(request->data + at, arc4random());
	counts.reads += request->command == BIO_READ;
	counts.writes += request->command == BIO_WRITE;
	counts.unmapped += request->is_unmapped;
}

static bool
blame(const struct request *request, const char *what, int error)
{
	fprintf(stderr, "%s %s of %zu bytes at %jd, from byte %zu of a page, ", request->is_unmapped ? "an unmapped" : "a",
	    request->command == BIO_READ ? "read" : request->command == BIO_WRITE ? "write" : "flush",
	    request->len, (intmax_t)request->offset,
	    (size_t)((uintptr_t)request->data % busdma_kit_page_size));
	return (fail(what, error));
}

static int
error_of(const struct bio *bio)
{
	return (bio->bio_error == 0 && (bio->bio_flags & BIO_ERROR) != 0 ? EIO : bio->bio_error);
}

static bool
judge(const struct request *request, enum errors errors)
{
	uint8_t *copy = busdma_disk_copy + request->offset;
	int error = error_of(&request->bio);

	for (size_t i = 0; i < MARGIN; i++) {
		if (request->data[request->len + i] != MARGIN_BYTE || *(request->data - 1 - i) != MARGIN_BYTE)
			return (blame(request, "has changed bytes outside its buffer", 0));
	}
	if (error != 0) {
		counts.failed++;
		if (request->command == BIO_WRITE)
			busdma_disk_image_excuse(request->offset, request->data, request->len);
		return (errors == ALLOW_ERRORS || blame(request, "has failed", error));
	}
	if (request->bio.bio_resid != 0)
		return (blame(request, "has ended short, with no error", 0));
	if (request->command == BIO_WRITE)
		memcpy(copy, request->data, request->len);
	return (memcmp(copy, request->data, request->len) == 0 || blame(request, "has brought the wrong bytes", 0));
}

static struct request *
find(int state)
{
	for (struct request *request = requests; request != requests + LANES; request++) {
		if ((int)request->state == state)
			return (request);
	}
	return (NULL);
}

/* The next request to end, which is then idle; or NULL if patience runs out. */
static struct request *
await_one(const struct target *target)
{
	struct request *request;

	mtx_lock(&test_lock);
	for (int error = 0; (request = find(ENDED)) == NULL && error == 0;)
		error = msleep(requests, &test_lock, 0, "bio", target->patience);
	if (request != NULL)
		request->state = IDLE;
	const struct request *lost = request == NULL ? find(IN_FLIGHT) : NULL;
	mtx_unlock(&test_lock);
	if (lost != NULL)
		blame(lost, "has never ended", 0);
	return (request);
}

static int
count_in(int state)
{
	int count = 0;

	mtx_lock(&test_lock);
	for (int i = 0; i < LANES; i++)
		count += (int)requests[i].state == state;
	mtx_unlock(&test_lock);
	return (count);
}

int
busdma_disk_in_flight(void)
{
	return (count_in(IN_FLIGHT));
}

/* Judges requests as they end, until no more than `depth` are left. After a fault it still waits for the rest. */
static bool
drain_to(const struct target *target, int depth, enum errors errors)
{
	bool passed = true;

	while (LANES - count_in(IDLE) > (passed ? depth : 0)) {
		struct request *request = await_one(target);

		if (request == NULL)
			return (false);
		if (error_of(&request->bio) == ENOMEM && request->tries < MOST_TRIES) {
			pause("pace", 1);
			submit(target, request);
		} else {
			passed = passed && judge(request, errors);
		}
	}
	return (passed);
}

bool
busdma_disk_start(const struct target *target, int count, int depth)
{
	for (int made = 0; made < count; made++) {
		if (!drain_to(target, depth - 1, NO_ERRORS))
			return (false);
		mtx_lock(&test_lock);
		struct request *request = &requests[made % LANES];
		if (request->state != IDLE)
			request = find(IDLE);
		mtx_unlock(&test_lock);
		choose(target, request);
		submit(target, request);
	}
	return (true);
}

bool
busdma_disk_finish(const struct target *target, enum errors errors)
{
	return (drain_to(target, 0, errors));
}

bool
busdma_disk_flush(const struct target *target)
{
	struct request *request = requests;

	request->command = BIO_FLUSH;
	request->offset = 0;
	request->len = 0;
	request->data = NULL;
	request->is_unmapped = false;
	submit(target, request);
	if (await_one(target) == NULL)
		return (false);
	int error = error_of(&request->bio);
	return (error == 0 || error == EOPNOTSUPP || fail("a flush has failed", error));
}

void
busdma_disk_print_counts(const struct target *target)
{
	printf("%d reads and %d writes, of which %d were unmapped and %d failed; %ju loads were deferred\n", counts.reads,
	    counts.writes, counts.unmapped, counts.failed, (uintmax_t)busdma_device_deferred_loads(target->dev));
}

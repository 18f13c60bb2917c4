/* The disk test's steps, and its command line. */
#include <geom/geom_disk.h>

#include "test.h"

#include <unistd.h>

static int count = 300, largest_request = 128 * 1024;
static bool only_idle;
static struct target target = { .patience = 60000 };

static bool
takes_requests(const struct cdev *cdev)
{
	return (cdev->si_devsw->d_strategy != NULL && cdev->si_devsw->d_ioctl != NULL);
}

/* A driver may have both a plain device and, a moment later, a disk(9) on top of it. The disk is preferred. */
static struct cdev *
await_disk(void)
{
	const int interval = hz / 50;
	struct cdev *cdev = NULL;

	for (int waited = 0, limit = target.patience; waited < limit; waited += interval) {
		if ((cdev = busdma_kit_cdev_hold(busdma_kit_is_disk)) != NULL)
			return (cdev);
		if ((cdev = busdma_kit_cdev_hold(takes_requests)) != NULL) {
			limit = imin(limit, waited + hz / 2);
			dev_rel(cdev);
		}
		pause("disk", interval);
	}
	return (busdma_kit_cdev_hold(takes_requests));
}

static int
call_open(device_t dev __unused)
{
	return (target.cdev->si_devsw->d_open(target.cdev, FREAD | FWRITE, 0, curthread));
}

static int
call_close(device_t dev __unused)
{
	return (target.cdev->si_devsw->d_close(target.cdev, FREAD | FWRITE, 0, curthread));
}

static int
open_and_measure(const struct cdevsw *devsw, off_t *size, u_int *sector)
{
	int error = devsw->d_open == NULL ? 0 : busdma_test_watch(call_open, target.dev, "open");

	if (error == 0)
		error = devsw->d_ioctl(target.cdev, DIOCGMEDIASIZE, (caddr_t)size, FREAD, curthread);
	if (error == 0)
		error = devsw->d_ioctl(target.cdev, DIOCGSECTORSIZE, (caddr_t)sector, FREAD, curthread);
	return (error);
}

static bool
attach_and_open(void)
{
	int error = busdma_test_attach(target.dev), ref;
	off_t size = 0;
	u_int sector = 0;

	if (error != 0)
		return (fail("no driver has attached", error));
	if ((target.cdev = await_disk()) == NULL)
		return (fail("no disk has appeared", 0));
	const struct cdevsw *devsw = dev_refthread(target.cdev, &ref);
	error = devsw == NULL ? ENXIO : open_and_measure(devsw, &size, &sector);
	dev_relthread(target.cdev, ref);
	if (error != 0)
		return (fail("cannot open the disk", error));
	printf("testing %s: %jd bytes, in sectors of %u\n", devtoname(target.cdev), (intmax_t)size, sector);
	if (size != DISK_SIZE || sector == 0 || LANE_SIZE % sector != 0)
		return (fail("that is not the size of QEMU's disk", 0));
	int most = imin(largest_request, target.cdev->si_iosize_max > 0 ? target.cdev->si_iosize_max : DFLTPHYS);
	target.sector_size = (int)sector;
	target.largest_request = imax(rounddown(most, (int)sector), (int)sector);
	return (true);
}

static void
close_disk(void)
{
	int ref;

	if (target.cdev == NULL)
		return;
	const struct cdevsw *devsw = dev_refthread(target.cdev, &ref);
	if (devsw != NULL && devsw->d_close != NULL)
		(void)busdma_test_watch(call_close, target.dev, "close");
	devfs_clear_cdevpriv();
	dev_relthread(target.cdev, ref);
	dev_rel(target.cdev);
	target.cdev = NULL;
}

static bool
close_and_detach(void)
{
	close_disk();
	int error = busdma_test_detach(target.dev);
	taskqueue_quiesce(busdma_kit_events);
	return (error == 0 || fail("cannot detach", error));
}

static bool
transfer(int requests, int depth)
{
	return (busdma_disk_start(&target, requests, depth) && busdma_disk_finish(&target, NO_ERRORS) &&
	    busdma_disk_flush(&target));
}

static bool
one_request_at_a_time(void)
{
	return (attach_and_open() && transfer(howmany(count, 4), 1));
}

/*
 * Holds interrupts back and starts a request in each lane. Otherwise a quick device would end each before the next
 * was made. None is waited for, so this cannot fail.
 */
static void
fill_lanes(void)
{
	busdma_kit_hold_interrupts(true);
	(void)busdma_disk_start(&target, LANES, LANES);
}

static bool
many_requests_at_once(void)
{
	fill_lanes();
	busdma_kit_hold_interrupts(false);
	return (transfer(imax(count - LANES, 0), LANES));
}

static bool
detach_when_idle_and_attach_again(void)
{
	if (!busdma_test_can_detach(target.dev))
		return (busdma_test_skip("the driver has no detach method"));
	return (close_and_detach() && attach_and_open() && transfer(imin(count, LANES), LANES));
}

/* A driver may refuse while its disk is open. It must then go on serving, and detach once that is closed. */
static bool
detach_under_load(void)
{
	if (!busdma_test_can_detach(target.dev))
		return (busdma_test_skip("the driver has no detach method"));
	if (only_idle)
		return (busdma_test_skip("-i was given"));
	fill_lanes();
	int in_flight = busdma_disk_in_flight(), error = busdma_test_detach(target.dev);
	printf("with %d requests in flight, the detach %s\n", in_flight, error == 0 ? "went ahead" : "was refused");
	if (error != 0 && error != EBUSY)
		return (fail("cannot detach", error));
	return (busdma_disk_finish(&target, error == 0 ? ALLOW_ERRORS : NO_ERRORS) && close_and_detach());
}

static bool
parse_options(int argc, char **argv)
{
	for (int option; (option = getopt(argc, argv, "in:s:")) != -1;) {
		if (option == 'i')
			only_idle = true;
		else if (!(option == 'n' && busdma_test_number(optarg, 1000000, &count)) &&
		    !(option == 's' && busdma_test_number(optarg, LANE_SIZE, &largest_request)))
			return (false);
	}
	return (argc - optind == 1 || argc - optind == 2);
}

int
busdma_disk_test(int argc, char **argv)
{
	static const struct step steps[] = {
		STEP(one_request_at_a_time),
		STEP(many_requests_at_once),
		STEP(detach_when_idle_and_attach_again),
		STEP(detach_under_load),
	};

	if (!parse_options(argc, argv))
		return (WRONG_USAGE);
	if (busdma_test_is_failing())
		target.patience /= 10;
	const char *image = busdma_disk_image_create();
	if (image == NULL)
		return (2);
	int error = busdma_test_open(argc - optind, argv + optind, image, &target.dev);
	busdma_disk_image_unlink();
	if (error != 0)
		return (2);

	bool passed = busdma_test_steps(steps, nitems(steps), busdma_disk_image_matches);
	bool stays = device_is_attached(target.dev) && !busdma_test_can_detach(target.dev);
	busdma_disk_print_counts(&target);

	/* A detach would wait for ever for a request that has been lost. */
	if (stays || busdma_disk_in_flight() != 0 || !close_and_detach())
		busdma_test_leave_attached();
	else
		busdma_device_close(target.dev);
	return (passed ? 0 : 1);
}

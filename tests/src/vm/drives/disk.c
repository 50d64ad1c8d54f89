// SPDX-License-Identifier: MIT
/* The block devices, and their `control` file in sysfs. drive.rs writes its orders. */

#include <linux/module.h>
#include <linux/version.h>

#include "drives.h"

#if LINUX_VERSION_CODE >= KERNEL_VERSION(6, 14, 0)
#define BLK_MQ_F_SHOULD_MERGE 0
#else
#define hrtimer_setup(timer, callback, clock, mode) (hrtimer_init(timer, clock, mode), (timer)->function = callback)
#endif
#if LINUX_VERSION_CODE < KERNEL_VERSION(5, 15, 0)
#define device_add_disk(...) (device_add_disk(__VA_ARGS__), 0)
#endif

static char *disks[8];
static int disk_count;
module_param_array(disks, charp, &disk_count, 0);
MODULE_PARM_DESC(disks, "NAME:GIBIBYTES:QUEUE_DEPTH:LARGEST_REQUEST_KIB for each disk");

static void advance(struct drive *drive, struct command *newcomer)
{
	struct command *command, *next;
	unsigned long flags;
	LIST_HEAD(ended);
	u64 due;

	spin_lock_irqsave(&drive->lock, flags);
	if (newcomer)
		timing_submit(drive, newcomer);
	due = timing_advance(drive, ktime_get_ns(), &ended);
	if (due && (due != hrtimer_get_expires(&drive->timer) || !hrtimer_is_queued(&drive->timer)))
		hrtimer_start(&drive->timer, due, HRTIMER_MODE_ABS);
	spin_unlock_irqrestore(&drive->lock, flags);
	list_for_each_entry_safe(command, next, &ended, link)
		blk_mq_complete_request(blk_mq_rq_from_pdu(command));
}

static enum hrtimer_restart on_timer(struct hrtimer *timer)
{
	advance(container_of(timer, struct drive, timer), NULL);
	return HRTIMER_NORESTART;
}

static blk_status_t submit(struct blk_mq_hw_ctx *queue, const struct blk_mq_queue_data *data)
{
	struct drive *drive = queue->queue->queuedata;
	struct request *request = data->rq;
	struct command *command = blk_mq_rq_to_pdu(request);

	blk_mq_start_request(request);
	command->start = blk_rq_pos(request) << SECTOR_SHIFT;
	command->end = command->start + blk_rq_bytes(request);
	command->is_write = req_op(request) != REQ_OP_READ;
	command->status = store_transfer(drive, request);
	command->arrived = ktime_get_ns();
	advance(drive, command);
	return BLK_STS_OK;
}

static void end(struct request *request)
{
	blk_mq_end_request(request, ((struct command *)blk_mq_rq_to_pdu(request))->status);
}

static bool obey(struct drive *drive, const char *order)
{
	struct platter *platter = &drive->platter;
	u64 a, b, c;

	if (sscanf(order, "timed %llu", &a) == 1) {
		drive->is_timed = a && (platter->rotation || drive->bandwidth.per_second);
	} else if (sscanf(order, "limits %llu %llu", &a, &b) == 2 && a && b) {
		drive->bandwidth.per_second = a;
		drive->operations.per_second = b;
	} else if (sscanf(order, "point %llu %llu %llu", &a, &b, &c) == 3 && a < POINTS && b) {
		platter->rates[a] = b;
		platter->seeks[a] = c;
	} else if (sscanf(order, "rotation %llu", &a) == 1) {
		platter->rotation = a;
		platter->random = 1;
	} else if (sscanf(order, "stop %llu", &a) == 1) {
		drive->stopped_until = ktime_get_ns() + a;
	} else if (sscanf(order, "sleep %llu %llu", &a, &b) == 2) {
		drive->sleeps_after = a;
		drive->spin_up = b;
		drive->spin_ups = 0;
	} else if (sscanf(order, "fail %llu %llu %llu", &a, &b, &c) == 3) {
		drive->bad_start = a;
		drive->bad_end = b;
		drive->retries = c;
	} else if (sysfs_streq(order, "erase")) {
		store_erase(drive);
	} else {
		return false;
	}
	return true;
}

static ssize_t control_store(struct device *device, struct device_attribute *file, const char *order, size_t length)
{
	struct drive *drive = dev_to_disk(device)->private_data;
	bool is_known;

	spin_lock_irq(&drive->lock);
	is_known = obey(drive, order);
	spin_unlock_irq(&drive->lock);
	advance(drive, NULL);
	return is_known ? length : -EINVAL;
}
static DEVICE_ATTR_WO(control);

static ssize_t spin_ups_show(struct device *device, struct device_attribute *file, char *text)
{
	return sysfs_emit(text, "%llu\n", ((struct drive *)dev_to_disk(device)->private_data)->spin_ups);
}
static DEVICE_ATTR_RO(spin_ups);

static struct attribute *drive_attrs[] = { &dev_attr_control.attr, &dev_attr_spin_ups.attr, NULL };
ATTRIBUTE_GROUPS(drive);

static const struct blk_mq_ops queue_operations = { .queue_rq = submit, .complete = end };
static const struct block_device_operations disk_operations = { .owner = THIS_MODULE };

static struct gendisk *allocate_disk(struct drive *drive, unsigned int sectors)
{
#if LINUX_VERSION_CODE >= KERNEL_VERSION(6, 9, 0)
	struct queue_limits limits = { .max_hw_sectors = sectors, .max_segments = 1024, .max_segment_size = UINT_MAX };

	return blk_mq_alloc_disk(&drive->tags, &limits, drive);
#else
#if LINUX_VERSION_CODE >= KERNEL_VERSION(5, 14, 0)
	struct gendisk *disk = blk_mq_alloc_disk(&drive->tags, drive);
#else
	struct gendisk *disk = alloc_disk(16);

	disk->queue = blk_mq_init_queue_data(&drive->tags, drive);
#endif

	if (!IS_ERR(disk)) {
		blk_queue_max_hw_sectors(disk->queue, sectors);
		blk_queue_max_segments(disk->queue, 1024);
		blk_queue_max_segment_size(disk->queue, UINT_MAX);
	}
	return disk;
#endif
}

static int add_drive(const char *description, int major, int index)
{
	struct drive *drive = kzalloc(sizeof(*drive), GFP_KERNEL);
	unsigned int gibibytes, depth, kibibytes;
	char name[4];

	if (!drive || sscanf(description, "%3s:%u:%u:%u", name, &gibibytes, &depth, &kibibytes) != 4)
		return -EINVAL;
	drive->bytes = (u64)gibibytes << 30;
	spin_lock_init(&drive->lock);
	INIT_LIST_HEAD(&drive->waiting);
	hrtimer_setup(&drive->timer, on_timer, CLOCK_MONOTONIC, HRTIMER_MODE_ABS);
	drive->tags = (struct blk_mq_tag_set) {
		.ops = &queue_operations, .nr_hw_queues = 1, .queue_depth = depth, .numa_node = NUMA_NO_NODE,
		.cmd_size = sizeof(struct command), .flags = BLK_MQ_F_SHOULD_MERGE, .timeout = 3600 * HZ,
	};
	if (store_add(drive) || blk_mq_alloc_tag_set(&drive->tags))
		return -ENOMEM;
	drive->disk = allocate_disk(drive, 2 * kibibytes);
	if (IS_ERR(drive->disk))
		return PTR_ERR(drive->disk);
	/* The SCSI layer does this for a hard disk. Writeback throttling would otherwise go by `nr_requests`. */
	if (str_has_prefix(name, "sd"))
		blk_set_queue_depth(drive->disk->queue, depth);
	drive->disk->major = major;
	drive->disk->minors = 16;
	drive->disk->first_minor = 16 * index;
	drive->disk->fops = &disk_operations;
	drive->disk->private_data = drive;
	strscpy(drive->disk->disk_name, name, DISK_NAME_LEN);
	set_capacity(drive->disk, drive->bytes >> SECTOR_SHIFT);
	return device_add_disk(NULL, drive->disk, drive_groups);
}

/* A failure ends the VM, so nothing is undone. */
static int __init start(void)
{
	int major = register_blkdev(0, "drives");
	int error = major < 0 ? major : clock_start() ?: store_start();

	for (int index = 0; index < disk_count && !error; index++)
		error = add_drive(disks[index], major, index);
	return error;
}
module_init(start);

MODULE_DESCRIPTION("Modelled disks for reserv's test VM");
MODULE_LICENSE("Dual MIT/GPL");
